"""Any linear problem: foreign operators in, a solution out."""
