import type { RenewalOptions } from '../../agent/certificate/renewal.js';
import type { NodeContext } from '../../agent/context.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { KbmError } from '../../common/errors.js';
import { nodeVolumes } from '../shared/node.js';

function pkcs12Of(settings: NodeSettings): RenewalOptions['pkcs12'] {
  const { certificatePem: pem, certificatePkcs12: path, certificatePasswordFile: passwordFile } = settings;
  if (path === undefined) return undefined;
  if (passwordFile !== undefined && pem !== undefined && pem !== path) return { path, passwordFile };
  throw new KbmError(
    'BadSetting',
    'to renew "certificatePkcs12", kbmd also needs "certificatePasswordFile", and another file as "certificatePem"',
  );
}

/** Checks the settings now. What it returns runs until the signal aborts, or does nothing if no file is named. */
export function certificateRenewal(settings: NodeSettings, log: RenewalOptions['log']) {
  const { certificatePem: pem, certificateGroupReadable: groupReadable } = settings;
  const pkcs12 = pkcs12Of(settings);
  return async (context: NodeContext & { signal: AbortSignal }): Promise<void> => {
    if (pem === undefined) return;
    const { keepCertificate } = await import('../../agent/certificate/renewal.js');
    await keepCertificate(context, { pem, pkcs12, groupReadable, log, volumes: () => nodeVolumes(settings) });
  };
}
