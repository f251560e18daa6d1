"""The weights of models without features, which docs/networks.md explains."""
