"""The tables and maps that every study has, read into the arrays of a problem."""
