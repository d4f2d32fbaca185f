// Preloaded into an executable, this moves its clock by KBM_TEST_CLOCK_SHIFT milliseconds.
const realNow = Date.now;
const now = () => realNow() + Number(process.env.KBM_TEST_CLOCK_SHIFT);

Date.now = now;
globalThis.Date = new Proxy(Date, {
  construct: (target, args, newTarget) =>
    Reflect.construct(target, args.length > 0 ? args : [now()], newTarget),
});
