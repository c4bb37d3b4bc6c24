"""The intermediate representation: expressions, programs made of them, and their derivatives."""
