"""The kinds of term that can describe one device."""
