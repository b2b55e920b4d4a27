"""What several workflows share: the run, updates, reference options, designs and landmarks."""
