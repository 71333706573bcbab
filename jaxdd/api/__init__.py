"""`relax`, `evolve` and `deform`: their arguments, checked once. And studies made of them."""
