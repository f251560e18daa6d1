"""The default weights, which docs/method.md explains. `search.py` runs the stages in order:

    screen -> start -> grow -> weigh -> doubt

`targets/` holds all that depends on the kind of target, and `weigher.py` decides when to search.
`curves/` and `networks/` hold what those models need besides.
"""
