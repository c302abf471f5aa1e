"""The model file: what it holds, where it is, and the shipped ones. hpc_ldm/migrations.py upgrades older ones."""
