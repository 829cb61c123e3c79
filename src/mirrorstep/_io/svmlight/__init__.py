"""Reading and writing svmlight files."""
