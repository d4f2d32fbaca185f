// Returns 0, or an errno with nothing locked.
int lock_all_memory(void);
