"""The target site: enrolment, service, store, combiners, link and report. Internal."""
