"""What a run can be told: each setting's declaration, config files, and warnings of likely mistakes."""
