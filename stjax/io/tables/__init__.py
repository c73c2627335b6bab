"""From a file in any format to columns of numbers, dates and ids."""
