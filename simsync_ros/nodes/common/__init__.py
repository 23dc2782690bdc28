"""What the nodes share: settings, topics, messages, diagnostics and threads."""
