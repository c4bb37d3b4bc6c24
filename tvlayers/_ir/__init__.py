"""The intermediate representation: expressions, their derivatives, and routines made of them."""
