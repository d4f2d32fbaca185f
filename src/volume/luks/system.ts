import type { CommandRunner } from '../runner.js';

export interface SystemPaths {
  crypttab?: string;
  sysfs?: string;
  devices?: string;
}

/** Where the facts about this machine's disks come from. */
export type System = Required<SystemPaths> & { run: CommandRunner };

/** The variable is the one that systemd itself reads. */
export const crypttabPath = () => process.env.SYSTEMD_CRYPTTAB || '/etc/crypttab';

export function systemOf(run: CommandRunner, paths: SystemPaths = {}): System {
  return { crypttab: crypttabPath(), sysfs: '/sys', devices: '/dev', ...paths, run };
}
