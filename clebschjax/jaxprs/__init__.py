"""One interpreter of jaxprs, and one table of what each primitive is."""
