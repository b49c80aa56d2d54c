"""IBM's service, where jobs are billed and outlive the process. Needs the `ibm` extra."""
