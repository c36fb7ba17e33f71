"""Files and byte streams over reliable sockets, as `dataplane send` and `receive` move them."""
