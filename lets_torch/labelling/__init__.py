"""A local page on which a person labels the rows that a study asks for."""
