# The captures and tuples come from `dataplane p4 export`, so `clean` keeps them.
all: Packet_in.axi Packet_expect.axi

Packet_in.axi: src.pcap
Packet_expect.axi: dst.pcap
Packet_in.axi Packet_expect.axi:
	$(SUME_SDNET)/bin/pcap2axi --bus_width 256 --output $@ $<

clean:
	rm -f *.axi *.pyc config_writes.*

.PHONY: all clean
