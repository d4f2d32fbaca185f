// Stores which servers a node uses and whom it trusts, and has systemd run kbmd with that.
import type { X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { fingerprintOf } from '../../common/crypto/fingerprint.js';
import { fileError, readText, writeDurably } from '../../common/files.js';
import { parseEditedJson } from '../../common/json.js';
import { type CommandRunner, commandFailure } from '../../volume/runner.js';
import { loadNodeSettings } from './settings.js';

const CA_FILE = 'ca.pem';
const UNIT = 'kbmd.service';

export interface JoinRequest {
  file: string;
  /** Verified already. */
  urls: string[];
  ca: X509Certificate[] | undefined;
  /** Each is left as it is unless given. */
  more: { card?: string; cnUuid?: string };
  /** It throws to leave everything alone. */
  confirm: (question: string) => Promise<void>;
}

/** Whether the file has exactly these certificates. No file and no certificates both stand for the public CAs. */
async function holds(path: string | undefined, ca: X509Certificate[] | undefined): Promise<boolean> {
  if (!path || !ca) return !path && !ca;
  const found = await readCertificates(path).catch(() => []);
  return isDeepStrictEqual(new Set(found.map(fingerprintOf)), new Set(ca.map(fingerprintOf)));
}

async function replace(path: string, text: string): Promise<void> {
  await mkdir(dirname(path), { recursive: true }).catch((cause: unknown) => {
    throw fileError('make the folder', dirname(path), cause);
  });
  const old = await stat(path).catch(() => undefined);
  await writeDurably(path, text, old ? { mode: old.mode & 0o777, owner: old } : { mode: 0o644 });
}

/** Returns whether it wrote anything. The CA goes first, so that the settings never name a file that is missing. */
export async function saveServers({ file, urls, ca, more, confirm }: JoinRequest): Promise<boolean> {
  const old = existsSync(file) ? await loadNodeSettings(file, {}, {}) : undefined;
  const caFile = join(dirname(file), CA_FILE);
  const keepsCa = await holds(old?.ca, ca);
  const writesCa = ca && !keepsCa && !(await holds(caFile, ca));
  if (!keepsCa && (old?.url?.length || old?.ca)) {
    await confirm(
      `This node trusts ${old.ca ? `the CA in ${old.ca}` : 'the public CAs'}. Trust another in its place? Its disks open at boot only if the new server has its card's PIN.`,
    );
  } else if (writesCa && existsSync(caFile)) await confirm(`Replace ${caFile}, which holds something else?`);

  if (writesCa) await replace(caFile, ca.join(''));
  const wanted = { url: urls, ...more };
  const stored = old && (parseEditedJson(await readText(file), file) as object);
  const settings = { ...stored, ...wanted, ...(!keepsCa && { ca: ca && CA_FILE }) };
  if (isDeepStrictEqual(settings, stored)) return writesCa === true;
  await replace(file, `${JSON.stringify(settings, undefined, 2)}\n`);
  return true;
}

export type DaemonOutcome = 'started' | 'restarted' | 'enabled' | 'running' | 'unmanaged';

/** kbmd reads its settings only as it starts. A unit that is missing or masked is left so. */
export async function runDaemonUnit(run: CommandRunner, hasNewSettings: boolean): Promise<DaemonOutcome> {
  async function systemctl(verb: string, ...options: string[]): Promise<string> {
    const result = await run({ program: 'systemctl', args: [verb, ...options, UNIT] });
    if (result.code === 0) return result.stdout;
    const hint = 'The settings are saved. See "journalctl -u kbmd", and then run "systemctl restart kbmd".';
    throw commandFailure(`${verb} ${UNIT}`, result, hint);
  }
  const state = (await systemctl('show', '--property=LoadState,UnitFileState,ActiveState')).split('\n');
  if (!state.includes('LoadState=loaded')) return 'unmanaged';
  const [isEnabled, isActive] = [
    state.includes('UnitFileState=enabled'),
    state.includes('ActiveState=active'),
  ];
  if (!isEnabled) await systemctl('enable');
  if (isActive && !hasNewSettings) return isEnabled ? 'running' : 'enabled';
  await systemctl('restart');
  return isActive ? 'restarted' : 'started';
}
