import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Argv } from 'yargs';
import { type DaemonOutcome, runDaemonUnit, saveServers } from '../../agent/host/join.js';
import { checkNodeFlags, DEFAULT_SETTINGS_FILE, namedSettingsFile } from '../../agent/host/settings.js';
import { MARKER } from '../../agent/images/machine.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { fingerprintOf } from '../../common/crypto/fingerprint.js';
import { UsageError } from '../../common/errors.js';
import { runCommand } from '../../volume/runner.js';
import { caFingerprintOption } from '../shared/ca-fingerprint.js';
import { settingsFrom } from '../shared/node.js';
import { print, printJson, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { type GlobalFlags, refuseInInitramfs } from './context.js';

const DAEMON: Record<DaemonOutcome, string> = {
  started: 'kbmd has been started, and starts at each boot.',
  restarted: 'kbmd has been restarted, and starts at each boot.',
  enabled: 'kbmd is running, and now starts at each boot.',
  running: 'kbmd is running.',
  unmanaged: 'No kbmd.service is there to read this file, so start or restart kbmd yourself.',
};

/** From flags alone, since a variable may be meant for one command. */
async function moreSettings(flags: GlobalFlags) {
  if (flags.url || flags.volume)
    throw new UsageError('join takes neither --url nor --volume: give the servers as its arguments');
  const { card, cnUuid } = await checkNodeFlags({ card: flags.card, cnUuid: flags['cn-uuid'] });
  // kbmd runs in another folder.
  const selector = card?.replace(/(?<=^virtual:).+/, (path) => resolve(path));
  return { ...(selector && { card: selector }), ...(cnUuid && { cnUuid }) };
}

export function joinCommand(parser: Argv<GlobalFlags>): void {
  parser.command(
    'join <servers..>',
    "Verify the servers, save them in the node's settings, and start kbmd",
    (command) =>
      command
        .positional('servers', { type: 'string', array: true, demandOption: true, describe: 'Their URLs' })
        .options({
          'ca-fingerprint': { ...caFingerprintOption, conflicts: 'ca' },
          yes: yesOption,
          json: jsonOption,
        })
        .example('$0 join https://kbmapi.example.com:8443 --ca-fingerprint SHA256', 'Fetch the CA')
        .example('$0 join https://kbmapi.example.com:8443 --ca ca.pem', 'Use a copy of it'),
    async (argv) => {
      const file = resolve(namedSettingsFile(argv.config, process.env) ?? DEFAULT_SETTINGS_FILE);
      const more = await moreSettings(argv);
      // The file may be missing or faulty, which is for this command to mend or report.
      refuseInInitramfs(await settingsFrom(argv).catch(() => ({ initramfs: false })));
      const fingerprint = argv.caFingerprint;
      const caFile = fingerprint ? undefined : (await checkNodeFlags({ ca: argv.ca }, process.env)).ca;
      const [first = '', ...others] = argv.servers.flatMap((each) => each.split(','));
      const { meetServers } = await import('../../client/first-contact.js');
      const { urls, ca } = await meetServers([first, ...others], {
        fingerprint,
        ca: caFile === undefined ? undefined : await readCertificates(caFile),
      });
      const saved = await saveServers({ file, urls, ca, more, confirm: (text) => confirm(text, argv.yes) });
      if (saved && existsSync(MARKER))
        tell("Left to do: run 'kbmadm initramfs update', since the images have the old settings.");
      // The unit reads no other file.
      const isManaged = file === DEFAULT_SETTINGS_FILE && existsSync('/run/systemd/system');
      const kbmd = isManaged ? await runDaemonUnit(runCommand, saved) : 'unmanaged';
      const changed = saved || (kbmd !== 'running' && kbmd !== 'unmanaged');
      if (argv.json)
        return printJson({ changed, config: file, urls, fingerprints: ca?.map(fingerprintOf) ?? [], kbmd });
      const servers = urls.join(', ');
      print(changed ? `Joined ${servers}, in ${file}.` : `Nothing changed: ${file} has ${servers} already.`);
      tell(DAEMON[kbmd]);
      if (changed) tell('Next: "kbmadm enroll" for each new disk, and then "kbmadm doctor".');
    },
  );
}
