from tests.support.ibm import ibm, no_ibm_account  # noqa: F401
