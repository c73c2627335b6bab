"""The parts of `locate`: the request, the bound, the pricing of choices and the search."""
