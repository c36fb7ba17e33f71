all: $(TOP).json

$(TOP).json: $(wildcard src/*.p4 src/*/*.p4)
	p4c-bm2-ss -o $@ src/$(TOP).p4

clean:
	rm -f $(TOP).json

.PHONY: all clean
