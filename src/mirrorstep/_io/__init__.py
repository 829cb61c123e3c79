"""Reading and writing data: svmlight, CSV, .npz, LIBLINEAR's files, and atomic output."""
