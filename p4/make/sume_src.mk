ENTRIES ?= commands.txt
INFO := .sdnet_switch_info.dat

all:
	p4c-sdnet -o $(TOP).sdnet --sdnet_info $(INFO) $(TOP).p4
	python2 tables.py compile $(ENTRIES)

clean:
	rm -f $(TOP).sdnet $(INFO) *.tbl

.PHONY: all clean
