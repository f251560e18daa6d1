"""Objectives, the directions and step controls that lower them, and the end of a fit."""
