"""The same models without rwjax, written to be as fast as their tools allow unless they say otherwise."""
