"""All that uses torch. It takes seconds to import, so import these modules where they are needed."""
