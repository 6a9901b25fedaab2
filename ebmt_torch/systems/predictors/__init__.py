"""The models that do not translate, for `ebmt predict`."""
