import { explain } from '../common/errors.js';
import { measureLastBackup } from './backup-age.js';
import {
  pruneAuditTrail,
  pruneHistory,
  pruneRequests,
  pruneSignatures,
  pruneTokens,
} from './domain/retention/pruning.js';
import { sendAnnouncements } from './domain/release/webhook.js';
import type { Services } from './services.js';

export interface Job {
  name: string;
  /** From the end of one run to the start of the next. The first run is at start-up. */
  everySeconds: number;
  /** Other servers run it too. It should return soon after `services.stopping` aborts. */
  run(services: Services): Promise<void> | void;
}

export const JOBS: Job[] = [
  { name: 'keep-time', everySeconds: 1, run: ({ timekeeper }) => timekeeper.tick() },
  { name: 'summarise-refusals', everySeconds: 60, run: ({ refusals }) => refusals.summarise() },
  { name: 'prune-signatures', everySeconds: 60, run: pruneSignatures },
  { name: 'prune-history', everySeconds: 60, run: pruneHistory },
  { name: 'prune-tokens', everySeconds: 60, run: pruneTokens },
  { name: 'prune-audit', everySeconds: 600, run: pruneAuditTrail },
  { name: 'prune-requests', everySeconds: 60, run: pruneRequests },
  { name: 'summarise-lockouts', everySeconds: 60, run: ({ lockouts }) => lockouts.summarise() },
  { name: 'send-announcements', everySeconds: 0.5, run: sendAnnouncements },
  {
    name: 'check-certificates',
    everySeconds: 86_400,
    run: ({ certificate }) => certificate.warnOfEnds(),
  },
  { name: 'measure-last-backup', everySeconds: 60, run: measureLastBackup },
  { name: 'wake-pollers', everySeconds: 0.25, run: ({ pollers }) => pollers.refresh() },
  { name: 'drive-transitions', everySeconds: 1, run: ({ driver }) => driver.tick() },
];

async function repeat(job: Job, services: Services): Promise<void> {
  const { clock, log, stopping } = services;
  while (!stopping.aborted) {
    try {
      await job.run(services);
    } catch (error) {
      const cause = error instanceof Error && error.cause ? explain(error.cause) : undefined;
      log.error({ job: job.name, cause }, explain(error));
    }
    await clock.sleep(job.everySeconds * 1000, stopping).catch(() => undefined);
  }
}

/** Resolves once the server is stopping and no job is running. */
export async function runJobs(services: Services): Promise<void> {
  await Promise.all(JOBS.map((job) => repeat(job, services)));
}
