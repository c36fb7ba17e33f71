"""Groups that follow their receivers: MLD and IGMP towards the hosts, and the same over BIER."""
