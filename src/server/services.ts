import type { LockoutLog } from './domain/release/lockouts.js';
import type { Driver } from './domain/rotation/driver.js';
import type { Pollers } from './domain/rotation/pollers.js';
import type { CoreServices } from './domain/uses.js';
import type { Readiness } from './readiness.js';

/** All that a running server has. Routes and background jobs hand each rule the part that it asks for. */
export interface Services extends CoreServices {
  lockouts: LockoutLog;
  pollers: Pollers;
  driver: Driver;
  readiness: Readiness;
}
