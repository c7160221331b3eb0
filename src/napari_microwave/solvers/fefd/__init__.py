"""The hybrid FE/FD Maxwell solver and its exact transpose. Everything here is in scaled units."""
