"""Charts in Wu's form, whose cells carry nonterminals or heads."""
