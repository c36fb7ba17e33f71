"""Forwards the common cases inside the kernel, for ports with `ebpf`."""
