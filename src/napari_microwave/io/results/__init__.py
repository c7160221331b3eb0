"""A result on disk: the stored result, exports and figures."""
