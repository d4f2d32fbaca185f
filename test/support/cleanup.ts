// Test files share these modules, so a hook registered on import would serve only the first of them.
const tasks = [];

/** Runs `task` after the current test file, and before those that were registered earlier. */
export function afterFile(task) {
  tasks.push(task);
}

export async function cleanUp() {
  while (tasks.length > 0) await tasks.pop()();
}
