/** Lists what was skipped and why. With KBM_TEST_NO_SKIPS set, a skip fails the run. */
export default class SkipReporter {
  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    const explained = skipped.filter((test) => test.result().note);
    if (explained.length > 0) console.log('Skipped:');
    for (const test of explained) console.log(`  ${test.fullName} (${test.result().note})`);
    if (skipped.length > 0 && process.env.KBM_TEST_NO_SKIPS) {
      console.log(`Failing: this run may skip nothing, and it skipped ${skipped.length}.`);
      process.exitCode = 1;
    }
  }
}
