"""Small tools that every other folder uses, and that know none of them."""
