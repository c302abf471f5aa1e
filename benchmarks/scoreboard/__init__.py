"""Problems beyond the paper's: hpc-ldm with no config, beside its peers on the same splits."""
