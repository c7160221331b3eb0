"""Reading phantoms: `loading` is the way in, and `formats` lists the readers."""
