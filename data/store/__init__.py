"""The token store: its manifest, shards and tokenizer."""
