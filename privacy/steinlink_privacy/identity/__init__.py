"""Who is who: keys, signed documents, certificates and enrolment."""
