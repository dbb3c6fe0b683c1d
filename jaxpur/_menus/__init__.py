"""Menus: protocols on a link, each with an output fidelity and a cost law."""
