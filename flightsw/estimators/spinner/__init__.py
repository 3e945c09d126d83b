"""Limited-memory estimators for a spinner's star mapper."""
