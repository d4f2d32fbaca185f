import { VERSION } from '../../common/package.js';
import { type CommandRunner, commandFailure } from '../../volume/runner.js';
import { about, asWarning, type Finding } from './finding.js';

function atLeast(program: string, text: string, least: string): Finding {
  const { ok, failed } = about('version', program);
  const version = /\d+\.\d+[\w.-]*/.exec(text)?.[0] ?? '0';
  if (version.localeCompare(least, 'en', { numeric: true }) >= 0) return ok(version);
  return failed('TooOld', `${version} is too old for kbm`, `Install ${program} ${least} or later.`);
}

async function checkCryptsetup(run: CommandRunner): Promise<Finding> {
  const result = await run({ program: 'cryptsetup', args: ['--version'] });
  if (result.code !== 0) throw commandFailure('run cryptsetup', result);
  return atLeast('cryptsetup', result.stdout, '2.6');
}

/** illumos has no `zfs version`. The datasets' own lines show whether ZFS works. */
async function checkZfs(run: CommandRunner): Promise<Finding> {
  const { ok, error } = about('version', 'zfs');
  const result = await run({ program: 'zfs', args: ['version'] });
  if (result.code !== 0) return asWarning(error(commandFailure('tell the version', result)));
  return ok(result.stdout.trim().split('\n').join(', '));
}

export function checkVersions(
  needs: { luks: boolean; zfs: boolean },
  run: CommandRunner,
): Promise<Finding[]> {
  return Promise.all([
    Promise.resolve(about('version', 'kbm').ok(VERSION)),
    Promise.resolve(atLeast('Node', process.version, '20.19')),
    ...(needs.luks ? [checkCryptsetup(run).catch(about('version', 'cryptsetup').error)] : []),
    ...(needs.zfs ? [checkZfs(run).catch(about('version', 'zfs').error)] : []),
  ]);
}
