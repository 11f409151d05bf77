"""The wire: sockets, connections, and the reading and writing of messages."""
