"""Objectives, the directions and step controls that lower them, and the end of a fit.

The numbers of algorithms are those of the paper in docs/paper.md.
"""
