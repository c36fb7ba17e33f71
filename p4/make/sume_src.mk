ENTRIES ?= commands.txt
INFO := .sdnet_switch_info.dat

all:
	p4c-sdnet -o $(TOP).sdnet --sdnet_info $(INFO) $(TOP).p4
	$(SUME_SDNET)/bin/p4_px_tables.py $(ENTRIES) $(INFO)

clean:
	rm -f $(TOP).sdnet $(INFO) *.tbl

.PHONY: all clean
