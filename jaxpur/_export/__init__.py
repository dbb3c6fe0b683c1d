"""Protocols as Stim circuits."""
