# Source P4->NetFPGA's tools/settings.sh first. The project may lie anywhere.
ifndef SUME_SDNET
$(error SUME_SDNET is not set; source tools/settings.sh of P4->NetFPGA)
endif

export P4_PROJECT_NAME := $(TOP)
export P4_PROJECT_DIR := $(CURDIR)
export NF_PROJECT_NAME := simple_sume_switch
export NF_DESIGN_DIR := $(CURDIR)/simple_sume_switch
TEMPLATE := $(SUME_SDNET)/templates/sss_p4_proj

# The flow's own targets: all, frontend, config_writes, install_sdnet, clean and others.
include $(TEMPLATE)/Makefile

simple_sume_switch:
	cp -r $(TEMPLATE)/simple_sume_switch $@

# With only the entries that the test packets need, since a simulator loads them slowly.
simulate:
	$(MAKE) all ENTRIES=commands_simulation.txt
	cd nf_sume_sdnet_ip/SimpleSumeSwitch && ./vivado_sim.bash

simulate_board: simple_sume_switch simulate
	$(MAKE) config_writes
	$(MAKE) install_sdnet
	$(MAKE) -C simple_sume_switch/test/sim_switch_default
	cd $(SUME_FOLDER) && tools/scripts/nf_test.py sim --major switch --minor default

bitstream: simple_sume_switch
	$(MAKE) all
	$(MAKE) install_sdnet
	$(MAKE) -C simple_sume_switch

# Into the running board: all entries, the changes of UPDATE=DIR, or all as of the update STATE=DIR.
load:
	python2 src/tables.py load "$(if $(UPDATE),$$UPDATE/update.txt,$(if $(STATE),$$STATE,src)/load.txt)"

.PHONY: simulate simulate_board bitstream load
