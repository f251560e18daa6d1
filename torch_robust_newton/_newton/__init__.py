"""Objectives, the directions and step controls that lower them, and the verdict on a fit."""
