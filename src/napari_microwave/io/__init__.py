"""Files in and out, one module a format. Phantoms are opened by `io.phantoms`."""
