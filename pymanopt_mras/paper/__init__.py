"""The paper's lifted cost, its start, and RG-MRAS and RC-MRAS."""
