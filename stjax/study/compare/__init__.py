"""What changes between stored results. This needs neither JAX nor the input files."""
