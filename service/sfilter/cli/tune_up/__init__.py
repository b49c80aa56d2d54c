"""`sfilter demo tune-up`: the script that a lab copies, and a transmon to try it on."""
